"""The base of every group of settings."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Each field has a default and a description, and a type that a ROS parameter can hold."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
