"""What a model uses: the laws, and the sites that `density` adds."""
