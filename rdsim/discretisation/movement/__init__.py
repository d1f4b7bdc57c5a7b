"""What the terms of transport are built from: faces, limiters, walls and symbols."""
