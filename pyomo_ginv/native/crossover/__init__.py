"""From a back end's last iterate to exact zeros, a vertex among ties, and the equations."""
