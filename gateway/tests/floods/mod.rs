//! Bad input in bulk, against the real binary under a cap on its memory and its open files.
//!
//! Each test checks how the flood is refused, and ends with [`siege::Siege::holds`].

mod siege;

mod agents;
mod bodies;
mod descriptors;
mod enrollment;
mod http2;
mod stalls;
