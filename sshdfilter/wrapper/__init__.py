"""sshd as our child: its command line, its life, its stderr and its ports."""
