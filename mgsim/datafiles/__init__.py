"""Readers for the files of measurements that a user supplies."""
