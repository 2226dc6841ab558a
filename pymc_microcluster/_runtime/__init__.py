"""What every layer needs of the process: checked arguments, atomic files, interrupts, memory."""
