"""The qR methods: catchability and recruitment from catch in weight and in numbers."""
