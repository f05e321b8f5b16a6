"""Decisions and money: the site model, policies, guard, bill and hindsight. Nothing here does I/O."""
