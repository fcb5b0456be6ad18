"""The second stage: from cancelled blocks to fixes."""
