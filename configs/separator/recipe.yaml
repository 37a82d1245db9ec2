# The recipe's whole line-up; without a recipe, auto between the two references.
name: recipe
