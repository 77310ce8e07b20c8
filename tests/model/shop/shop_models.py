from tests.model.shop_models import *  # noqa: F403
