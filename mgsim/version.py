"""The version, apart from the package's own file so that any module can import it."""

VERSION = "0.1.0"
