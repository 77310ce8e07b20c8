from mmnl_cli.commands.main import run

if __name__ == "__main__":  # local Dask workers import this module too
    run()
