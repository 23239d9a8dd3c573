import pytest
from hypothesis import HealthCheck, settings

from torchgpm.dynamics.engines import ENGINES

settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param
