"""View models: what each panel shows, worked out without Qt."""
