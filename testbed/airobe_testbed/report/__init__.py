"""A run's report: one self-contained page, and the members' bills."""

from airobe_testbed.report.page import write_report

__all__ = ["write_report"]
