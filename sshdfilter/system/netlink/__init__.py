"""All that speaks netlink. Where there is none, opening a link raises OSError.

The numbers come from the kernel's headers, and keep the names that they have there.
"""
