import os

import pytest

# On small dense matrices BLAS threads only wait for one another. This must come before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "cholmod" in item.fixturenames:
            item.add_marker(pytest.mark.cholmod)


@pytest.fixture(scope="session", autouse=True)
def _compile_in_another_order():
    """The workers share the cache of kernels. The second begins with those that the first needs last."""
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        import fastse

        network = fastse.read_network("ieee14")
        scan = fastse.Measurements("p", "branch", network.branches.id, side="from", value=0.0, std_dev=1.0)
        fastse.observe(network, scan, model="dc", max_k=4).to_dict()
        fastse.estimate(network, scan, model="dc", estimator="lav")


@pytest.fixture(scope="session")
def cholmod():
    """Skips without scikit-sparse, unless FASTSE_REQUIRE_CHOLMOD=1 makes its absence a failure."""
    try:
        import sksparse.cholmod  # noqa: F401
    except ImportError:
        if os.environ.get("FASTSE_REQUIRE_CHOLMOD") == "1":
            pytest.fail("FASTSE_REQUIRE_CHOLMOD is set, but scikit-sparse cannot be imported")
        pytest.skip("scikit-sparse is not installed")


@pytest.fixture(
    scope="session",
    params=[
        "tableau-native",
        "normal-native",
        pytest.param("tableau-cholmod", marks=pytest.mark.cholmod),
        pytest.param("normal-cholmod", marks=pytest.mark.cholmod),
    ],
)
def solver(request):
    """The estimator's options for each method on each back end."""
    method, backend = request.param.split("-")
    if backend == "cholmod":
        request.getfixturevalue("cholmod")
    return {"method": method, "backend": backend}


@pytest.fixture(scope="session", params=["ac", "dc"])
def model(request):
    return request.param
