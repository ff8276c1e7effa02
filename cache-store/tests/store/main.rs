//! The store on real files and loop devices, through the real ring.

mod configuration;
mod devices;
mod files;
mod fixture;
mod foreign;
mod kit;
mod offline;
