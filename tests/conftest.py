import os

for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import vaxplan  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def cdmx_folder(tmp_path_factory):
    """A folder with the default study's fit and its policy."""
    folder = tmp_path_factory.mktemp("cdmx")
    vaxplan.optimize("cdmx", folder, solver="shooting", progress=False, plots=False)
    return folder


@pytest.fixture(scope="session")
def school_folder(tmp_path_factory):
    """A folder with the whole chain for the boarding school."""
    folder = tmp_path_factory.mktemp("school")
    vaxplan.run(vaxplan.load_study("school", {"bands.draws": 60}), folder, progress=False)
    return folder
