from tests.model.test_model_file import MODEL  # noqa: F401
