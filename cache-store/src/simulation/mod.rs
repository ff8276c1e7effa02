//! Tests that run the real store on simulated disks and a simulated clock: random ones by seed, and stories.

mod clients;
mod disk;
mod executor;
mod machine;
mod model;
mod seeds;
mod stories;
