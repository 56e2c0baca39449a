"""Every node's name, which is also that of its executable, and where its class is."""

PLAYER = "player"

NODE_CLASSES = {
    "vtio": "vtio:VtioNode",
    "lidar_odometry": "lidar_odometry:LidarOdometryNode",
    "lidar_mapping": "lidar_mapping:LidarMappingNode",
    "map_client": "map_client:MapClientNode",
    "map_server": "map_server:MapServerNode",
    "scoring": "scoring:ScoringNode",
    PLAYER: "player:PlayerNode",
}
