"""The parts of test-hosts.sh."""
