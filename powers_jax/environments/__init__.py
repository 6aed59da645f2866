"""Families of MDPs, and readers for files that describe one."""
