//! Every structure on disk starts with a CRC-64/NVME of the rest of it, XORed with a salt.
//!
//! The salt is random and belongs to one place on one disk, so neither leftovers of an earlier layout nor bytes
//! inside a cached body can pass for a structure.

pub const CHECKSUM_BYTES: usize = 8;

/// Fills in the checksum at the front of `block`.
pub fn seal(salt: u64, block: &mut [u8]) {
    let (checksum, content) = block.split_at_mut(CHECKSUM_BYTES);
    checksum.copy_from_slice(&(crc_fast::crc64_nvme(content) ^ salt).to_le_bytes());
}

/// What follows the checksum, if the checksum is right.
pub fn unseal(salt: u64, block: &[u8]) -> Option<&[u8]> {
    let (checksum, content) = block.split_first_chunk::<CHECKSUM_BYTES>()?;
    (u64::from_le_bytes(*checksum) == crc_fast::crc64_nvme(content) ^ salt).then_some(content)
}

/// Adds `salt` to a block that was sealed with none, without reading the block again.
pub fn resalt(salt: u64, block: &mut [u8]) {
    block.iter_mut().zip(salt.to_le_bytes()).for_each(|(byte, salt)| *byte ^= salt);
}
