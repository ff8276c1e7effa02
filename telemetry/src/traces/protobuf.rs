//! As much of the wire format of Protocol Buffers as OTLP needs.

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const BYTES: u64 = 2;
const FIXED_32: u64 = 5;

/// Fields may be added in any order.
#[derive(Clone, Default)]
pub struct Message(pub Vec<u8>);

impl Message {
    pub fn number(&mut self, field: u64, value: u64) -> &mut Self {
        self.varint(field << 3 | VARINT).varint(value)
    }

    pub fn fixed_64(&mut self, field: u64, value: u64) -> &mut Self {
        self.varint(field << 3 | FIXED_64).raw(&value.to_le_bytes())
    }

    pub fn fixed_32(&mut self, field: u64, value: u32) -> &mut Self {
        self.varint(field << 3 | FIXED_32).raw(&value.to_le_bytes())
    }

    /// Also for text, and for a message that has been encoded.
    pub fn bytes(&mut self, field: u64, value: &[u8]) -> &mut Self {
        self.varint(field << 3 | BYTES).varint(value.len() as u64).raw(value)
    }

    pub fn message(&mut self, field: u64, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let start = self.varint(field << 3 | BYTES).0.len();
        let len = fill(self).0.len() - start;
        let len_bytes = self.varint(len as u64).0.len() - start - len;
        self.0[start..].rotate_right(len_bytes);
        self
    }

    fn varint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.raw(&[value as u8])
    }

    fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }
}

/// The first field with this number: its value if it is a number, and otherwise its bytes. `None` if the message has
/// none, or is damaged before it.
pub fn find(mut message: &[u8], wanted: u64) -> Option<(u64, &[u8])> {
    loop {
        let tag = take_varint(&mut message)?;
        let (number, len) = match tag & 7 {
            VARINT => (take_varint(&mut message)?, 0),
            BYTES => (0, take_varint(&mut message)?.try_into().ok()?),
            FIXED_64 => (0, 8),
            FIXED_32 => (0, 4),
            _ => return None,
        };
        let bytes = message.split_off(..len)?;
        if tag >> 3 == wanted {
            return Some((number, bytes));
        }
    }
}

fn take_varint(input: &mut &[u8]) -> Option<u64> {
    let len = input.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    Some(input.split_off(..len)?.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_is_found_and_a_cut_message_gives_nothing_else() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (number, text) = (random.u64(..) >> random.u32(..64), vec![random.u8(..); random.usize(..20_000)]);
            let mut message = Message::default();
            message.fixed_32(1, 7).fixed_64(2, 7).message(300, |inner| inner.bytes(1, &text).number(2, number));

            let (_, inner) = find(&message.0, 300).unwrap();
            assert_eq!((find(inner, 1), find(inner, 2)), (Some((0, &text[..])), Some((number, &[][..]))));
            assert_eq!(find(&message.0[..random.usize(..message.0.len())], 300), None);
        }
    }
}
