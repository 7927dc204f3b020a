import pytest

pytest.register_assert_rewrite(
    "tests.real.support",
    "tests.real.wire",
    "tests.gateway.http_support",
    "tests.gateway.redis_support",
)
