//! What a core does for its fleet: spreading purges, applying those of other nodes, and keeping tiers in step.

pub mod apply;
pub mod spread;
pub mod tiers;
