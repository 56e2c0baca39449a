from glob import glob

from setuptools import find_packages, setup

NAME = "compslam_ros"

setup(
    name=NAME,
    version="0.1.0",
    description="CompSLAM for ROS 2: localisation and mapping that outlasts failing sensors",
    license="BSD-3-Clause",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={"": ["*.yaml", "*.html", "*.js", "*.css"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*")),
    ],
    entry_points={"console_scripts": ["compslam = compslam_ros.cli.main:main"]},
)
