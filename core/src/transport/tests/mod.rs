mod bottleneck;
mod congestion;
