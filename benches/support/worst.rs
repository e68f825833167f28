//! The bodies and queries that cost the most to parse, decode or sort, for their size.

/// `start`, then pieces up to about `size` bytes in all, then `end`.
fn filled(size: usize, start: &str, mut piece: impl FnMut(usize) -> String, end: &str) -> String {
    let mut text = start.to_owned();
    for index in 0.. {
        let piece = piece(index);
        if text.len() + piece.len() + end.len() > size {
            break;
        }
        text.push_str(&piece);
    }
    text + end
}

/// Pieces in an order that a processor cannot predict.
fn any_of<'a>(pieces: &'a [&str]) -> impl FnMut(usize) -> String + 'a {
    let mut random = fastrand::Rng::with_seed(1);
    move |_| pieces[random.usize(..pieces.len())].to_owned()
}

/// Short names, as many as an object or a form may have, in no order.
fn shuffled_names(start: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let letter = |index: usize| char::from(b'0' + (index % 40) as u8);
    let name = |index| format!("{start}{}{}", letter(index / 40), letter(index)).replace('=', "z");
    let mut names: Vec<_> = (0..990).map(name).collect();
    random.shuffle(&mut names);
    names
}

/// JSON values of about `size` bytes, each with a name.
pub fn json_values(size: usize) -> Vec<(&'static str, String)> {
    let array = |piece: &mut dyn FnMut(usize) -> String| filled(size, "[", piece, "0]");
    let mut random = fastrand::Rng::with_seed(1);
    let mut wide = |start: &str| {
        array(&mut |_| {
            let members = shuffled_names(start, &mut random).into_iter();
            format!(
                "{{{}}},",
                members.map(|name| format!("\"{name}\":0")).collect::<Vec<_>>().join(",")
            )
        })
    };
    let nested = |open: &str, close: &str| {
        filled(
            size,
            &(open.repeat(24) + "["),
            |_| "0,".into(),
            &("0]".to_owned() + &close.repeat(24)),
        )
    };
    vec![
        ("zeros in nested arrays", nested("[", "]")),
        ("zeros in nested unsorted objects", nested(r#"{"b":"#, r#","a":0}"#)),
        ("mixed tokens", array(&mut any_of(&["0,", r#""","#, "[],", "{},", " ", "-1,", "[0],"]))),
        ("small unsorted objects", array(&mut any_of(&[r#"{"b":0,"":0},"#, r#"{"":0},"#, "{},"]))),
        ("wide objects", wide("")),
        ("wide objects with like names", wide("12345678")),
        ("wide objects with longer like names", wide("12345678901234")),
        ("a string of escapes", filled(size, "\"", any_of(&["\\n", "a", "\\u00e9", "é"]), "\"")),
        ("white space", filled(size, "[", any_of(&[" ", "\n"]), "]")),
    ]
}

/// Form bodies or queries of about `size` bytes, each with a name.
pub fn parameters(size: usize) -> Vec<(&'static str, String)> {
    let escapes = ["%41", "a", "+", "%2F", "%"];
    let many = |start: &str| {
        let names = shuffled_names(start, &mut fastrand::Rng::with_seed(1));
        let pair = |index: usize| format!("{}=1&", names[index % 990].replace(['<', '>'], "_"));
        let pairs = filled(size.min(990 * (start.len() + 5)), "", pair, "");
        filled(size, &(pairs + "z="), |_| "a".repeat(16), "")
    };
    vec![
        ("a value of mixed escapes", filled(size, "a=", any_of(&escapes[..4]), "")),
        ("a name of mixed escapes", filled(size, "", any_of(&escapes[..4]), "=1")),
        ("broken escapes", filled(size, "a=", any_of(&["%", "%4z", "x", "%41"]), "")),
        ("many short names", many("")),
        ("many like names", many(&"n".repeat((size / 1000).saturating_sub(6)))),
        ("mixed separators", filled(size, "", any_of(&["&", "+", "a", "%41"]), "")),
        ("separators", "&".repeat(size)),
    ]
}

/// The starts of multipart bodies, of about `size` bytes, each with a name.
pub fn parts(size: usize, boundary: &str) -> Vec<(&'static str, String)> {
    let near_misses = [format!("\r\n--{}x", &boundary[1..]), "\r\n-".into(), boundary.into()];
    let near_misses = near_misses.each_ref().map(String::as_str);
    let header = format!("content-disposition:{}\r\n", ";".repeat(size / 8000));
    let part = |_| format!("--{boundary}\r\n{}", header.repeat(8));
    vec![
        ("near misses of the boundary", filled(size, "", any_of(&near_misses), "\r\n")),
        ("many parts with many headers", filled(size.min(990 * part(0).len()), "", part, "")),
    ]
}
