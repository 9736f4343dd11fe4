"""Exact proxes that stand in for stock ones that are wrong, approximate or missing."""
