"""Pure, jitted maths: no I/O, no configs, no process ids."""
