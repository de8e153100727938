"""What an excited state needs beyond the ground state: a start, and a way to stay apart from those below."""
