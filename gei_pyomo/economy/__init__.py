"""What an economy is: frozen, validated data, and the files that hold it."""
