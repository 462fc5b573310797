//! Seeded mutations of good input, for the tests of parsers in both workspaces. ATTRIUM_FUZZ multiplies the rounds.

/// Makes mutations. Each is one of `samples` with a few pieces changed, dropped, repeated or taken from
/// another.
pub fn mutations(samples: &[impl AsRef<[u8]>], rounds: usize) -> impl Iterator<Item = Vec<u8>> {
    const PIECES: [&[u8]; 20] = [
        b"\"",
        b"\\",
        b"%",
        b"%2e",
        b"%25",
        b"/",
        b".",
        b",",
        b";",
        b"\r",
        b"\n",
        b"\0",
        b"(",
        b"[",
        b"{",
        b" ",
        b"\xff\xff\xff\xff\x0f",
        "é".as_bytes(),
        "İ\u{feff}".as_bytes(),
        b"99999999999999999999",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let times = std::env::var("ATTRIUM_FUZZ").map_or(1, |times| times.parse().unwrap());
    (0..rounds * times).map(move |_| {
        let mut bytes = random.choice(samples).unwrap().as_ref().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=bytes.len());
            let other = random.choice(samples).unwrap().as_ref();
            let end = bytes.len().min(at + random.usize(..4));
            let from = random.usize(..other.len());
            let piece = match random.u8(..5) {
                0 => vec![random.u8(..)],
                1 => other[from..other.len().min(from + random.usize(..24))].to_vec(),
                2 => random.choice(PIECES).unwrap().repeat(if random.u8(..20) == 0 { 200 } else { 1 }),
                3 => random.choice(PIECES).unwrap().to_vec(),
                _ => Vec::new(),
            };
            bytes.splice(at..end, piece);
        }
        bytes
    })
}

/// The mutations must be neither all good nor all bad, or they show little.
#[track_caller]
pub fn assert_mixed(taken: impl Iterator<Item = bool>) {
    let (good, all) = taken.fold((0, 0), |(good, all), is_taken| (good + usize::from(is_taken), all + 1));
    assert!(good > all / 100 && good < all - all / 100, "{good} of {all}");
}
