"""Tests of `femflow/_reading`: mesh files."""
