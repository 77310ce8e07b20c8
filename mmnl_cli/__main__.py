from mmnl_cli.commands.main import run

run()
