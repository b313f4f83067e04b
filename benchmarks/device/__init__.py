"""One command for a machine with a device: do its answers equal the CPU's, and how fast does it give them?"""
