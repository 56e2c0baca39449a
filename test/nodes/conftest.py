import pytest


@pytest.fixture
def dds(tmp_path):
    pytest.importorskip("rclpy", reason="no ROS 2: source one, or run `make ros`")
    from dds import Dds

    harness = Dds(tmp_path)
    yield harness
    harness.close()
