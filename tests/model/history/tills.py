from tests.model.tills import *  # noqa: F403
