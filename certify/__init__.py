"""The provers, which suggest certificates, and the checker, which decides on them."""
