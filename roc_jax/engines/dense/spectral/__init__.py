"""The dense engine's steps by diagonalisation, for any number of controls."""
