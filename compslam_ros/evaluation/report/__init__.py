"""`report.html`: one page that needs nothing but a browser."""

from compslam_ros.evaluation.report.page import refuse_to_overwrite, write_report, write_run_report

__all__ = ["refuse_to_overwrite", "write_report", "write_run_report"]
