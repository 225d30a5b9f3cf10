"""The output folder. It knows nothing of methods: it is handed named arrays and scalars."""
