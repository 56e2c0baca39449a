"""Everything that a ray can hit."""

import numpy as np
import open3d as o3d

from compslam_ros.core.arrays import Array
from compslam_ros.simulation import rock
from compslam_ros.simulation.course import Course
from compslam_ros.simulation.people import Walker

ARTIFACT_RADIUS_M = 0.15


class World:
    def __init__(self, course: Course) -> None:
        self.noise_table = rock.noise_table(course.seed)
        self.fiducials = course.fiducials
        self._walkers = [Walker(person) for person in course.people]
        self._scene = o3d.t.geometry.RaycastingScene()
        tiles = list(rock.meshes(course.passages, self.noise_table))
        self.wall_points = np.concatenate([vertices for vertices, _ in tiles])
        for vertices, triangles in tiles:
            self._scene.add_triangles(vertices, triangles)
        for artifact in course.artifacts:
            ball = o3d.t.geometry.TriangleMesh.create_sphere(ARTIFACT_RADIUS_M, 8)
            self._scene.add_triangles(ball.translate(list(artifact.xyz)))

    def cast(self, origins: Array, directions: Array, time_s: float | None = None) -> tuple[Array, Array]:
        """The range along each unit ray, and the cosine of its angle of incidence. Without a time, nobody is about."""
        rays = np.empty((len(directions), 6), np.float32)
        rays[:, :3], rays[:, 3:] = origins, directions
        hits = self._scene.cast_rays(o3d.core.Tensor.from_numpy(rays))
        ranges = hits["t_hit"].numpy().copy()
        cosines = np.abs(np.einsum("ij,ij->i", hits["primitive_normals"].numpy(), rays[:, 3:]))
        if time_s is not None:
            for walker in self._walkers:
                walker_ranges, walker_cosines = walker.cast(time_s, origins, directions)
                nearer = walker_ranges < ranges
                ranges[nearer], cosines[nearer] = walker_ranges[nearer], walker_cosines[nearer]
        return ranges, cosines
