"""The third stage: from fixes to tracks."""
