//! Decodes the Huffman code of RFC 7541 appendix B. The code is canonical, so its lengths say all about it.

/// In bits, for each byte and then for the end of a string.
const LENGTHS: [u8; 257] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28, 28, 28,
    28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12,
    10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6,
    5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22,
    22, 23, 22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22, 21, 20,
    22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23,
    26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28,
    27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28,
    27, 27, 27, 27, 27, 26, 30,
];
const LONGEST: u8 = 30;

#[derive(Clone, Copy)]
struct Code {
    /// At the top of the word.
    bits: u32,
    len: u8,
    symbol: u16,
}

/// In the order of their bits.
static CODES: [Code; 257] = {
    let (mut codes, mut count, mut bits, mut len) = ([Code { bits: 0, len: 0, symbol: 0 }; 257], 0, 0u32, 1);
    while len <= LONGEST {
        let mut symbol = 0;
        while symbol < LENGTHS.len() {
            if LENGTHS[symbol] == len {
                codes[count] = Code { bits, len, symbol: symbol as u16 };
                (count, bits) = (count + 1, bits.wrapping_add(1 << (32 - len)));
            }
            symbol += 1;
        }
        len += 1;
    }
    codes
};

/// The first code that begins with each byte, or with a part of it.
static BY_FIRST_BYTE: [Code; 256] = {
    let (mut table, mut byte, mut at) = ([CODES[0]; 256], 0, 0);
    while byte < 256 {
        while CODES[at + 1].bits <= (byte as u32) << 24 {
            at += 1;
        }
        table[byte] = CODES[at];
        byte += 1;
    }
    table
};

/// `None` if the input holds the end-of-string symbol or is badly padded (RFC 7541 section 5.2).
pub fn decode(input: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (mut input, mut bits, mut count) = (input.iter(), 0u64, 0);
    loop {
        while count < 32
            && let Some(&byte) = input.next()
        {
            (bits, count) = (bits | u64::from(byte) << (56 - count), count + 8);
        }
        let padded = ((bits | u64::MAX >> count) >> 32) as u32;
        let code = match BY_FIRST_BYTE[padded as usize >> 24] {
            short if short.len <= 8 => short,
            _ => CODES[CODES.partition_point(|code| code.bits <= padded) - 1],
        };
        if code.len > count {
            return (count < 8 && padded == u32::MAX).then_some(());
        }
        out.push(u8::try_from(code.symbol).ok()?);
        (bits, count) = (bits << code.len, count - code.len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(input: &[u8]) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        decode(input, &mut out).map(|()| out)
    }

    #[test]
    fn any_bytes_come_back_from_their_codes() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..2000 {
            let text = Vec::from_iter((0..random.usize(..40)).map(|_| random.u8(..)));
            let codes = text.iter().map(|&byte| CODES.iter().find(|code| code.symbol == u16::from(byte)).unwrap());
            let mut bits = Vec::from_iter(codes.flat_map(|it| (0..it.len).map(|at| (it.bits << at >> 31) as u8)));
            bits.resize(bits.len().next_multiple_of(8), 1);
            let input = Vec::from_iter(bits.chunks(8).map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit)));

            assert_eq!(decoded(&input), Some(text));
        }
    }

    #[test]
    fn padding_is_at_most_seven_ones_and_the_end_symbol_is_refused() {
        // The code of `a` is 00011, and that of `~` is 1111111111101.
        assert_eq!([decoded(b"\x1f"), decoded(b"\xff\xef")], [Some(b"a".into()), Some(b"~".into())]);
        assert_eq!([&b"\x1e"[..], b"\x1f\xff", b"\xff", b"\xff\xff\xff\xff"].map(decoded), [const { None }; 4]);
    }
}
