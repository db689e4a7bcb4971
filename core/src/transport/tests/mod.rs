mod bottleneck;
mod congestion;
mod trace;
