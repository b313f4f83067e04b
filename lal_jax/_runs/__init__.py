"""Long work, for `parallel`, `studies` and `tuning`. Import a room: `grids`, `storage` or `engine`."""
