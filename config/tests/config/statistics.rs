//! `stats.config.xml`.

use std::time::Duration;

use ringroad_config::statistics::{Expression, Operation, Statistics};

use crate::folder::{Folder, assert_refused};

const NAME: &str = "stats.config.xml";
const FILE: &str = r#"<?xml version="1.0"?>
<!DOCTYPE all SYSTEM "absent.dtd">
<all>
  <statistics minimum="0" maximum="9" default="1" interval="5">
    <destination>mine.rate</destination>
    <destination scope="cluster" operation="re-calculate">ours.rate</destination>
    <expression>
      #some.count * <!-- a comment
      of two lines --> $HRTIME_SECOND
      / _DIFFTIME
    </expression>
  </statistics>
</all>"#;

#[test]
fn a_file_replaces_the_built_in_formulas() {
    let statistics = Folder::with(NAME, FILE).clean().statistics;

    let [formula] = &statistics.formulas[..] else { panic!("{statistics:?}") };
    assert_eq!((formula.place.line, formula.interval), (4, Some(Duration::from_secs(5))));
    assert_eq!(formula.cluster, Some(("ours.rate".into(), Operation::Recalculate)));
    assert_eq!((formula.minimum, formula.maximum, formula.default), (Some(0.0), Some(9.0), Some(1.0)));
}

#[test]
fn the_built_in_formulas_are_a_valid_file() {
    let read = Folder::with(NAME, include_str!("../../src/statistics/default.xml")).clean().statistics;

    assert_eq!((read.formulas.len(), Statistics::default().formulas.len()), (7, 7));
}

#[test]
fn a_bad_expression_is_an_error_at_its_line() {
    Folder::with(NAME, FILE.replace("_DIFFTIME", "_DIFTIME")).fails(&["stats.config.xml:10: unknown constant"]);

    let with =
        |text| format!("<a><statistics><destination>x</destination><expression>{text}</expression></statistics></a>");
    let deep = "(".repeat(100);
    for (line, cause) in [
        (with("1 +"), "ends where a value should be"),
        (with("( 1"), "is not closed"),
        (with("a b"), "expected an operator"),
        (with("1.2.3"), "is not a number"),
        (with(&deep), "nested more than"),
        (with("1").replace("</a>", ""), "\"a\" is not closed"),
        (with("1").replace("<statistics>", "<statistics minimun='1'>"), "did you mean \"minimum\"?"),
        (with("1").replace("<destination>x</destination>", ""), "the destination is missing"),
    ] {
        assert_refused(NAME, &[(&line, cause)]);
    }
}

#[test]
fn entities_are_never_resolved() {
    let folder = Folder::with("value.txt", "1");
    let declaration = format!("[<!ENTITY value SYSTEM \"{}/value.txt\">]", folder.path().display());
    let file = FILE.replace("SYSTEM \"absent.dtd\"", &declaration).replace("_DIFFTIME", "&value;");

    folder.and(NAME, file).fails(&["stats.config.xml:10: \"value\" is an entity"]);
}

/// Text with no more parentheses than precedence needs, its value, and how tightly it binds.
fn random_expression(random: &mut fastrand::Rng, depth: u32) -> (String, f64, u8) {
    if depth == 0 || random.u8(..5) == 0 {
        let number = random.i8(1..10) * if random.bool() { 1 } else { -1 };
        return (number.to_string(), number.into(), 2);
    }
    let (left, right) = (random_expression(random, depth - 1), random_expression(random, depth - 1));
    let (sign, value, binding) = match random.u8(..4) {
        0 => ("+", left.1 + right.1, 0),
        1 => (" - ", left.1 - right.1, 0),
        2 if right.1 != 0.0 => (" / ", left.1 / right.1, 1),
        _ => ("*", left.1 * right.1, 1),
    };
    let wrap = |text: String, is_needed| if is_needed { format!("({text})") } else { text };
    (wrap(left.0, left.2 < binding) + sign + &wrap(right.0, right.2 <= binding), value, binding)
}

#[test]
fn expressions_follow_the_rules_of_arithmetic() {
    let compute = |text: &str| Expression::parse(text).unwrap().compute(|_| None);
    let mut random = fastrand::Rng::with_seed(8);
    for _ in 0..500 {
        let (text, value, _) = random_expression(&mut random, 4);
        assert_eq!(compute(&text), Some(value), "{text}");
    }
    assert_eq!(["0 / 0", "1 / 0", "1 / ( 1 / 0 )", "absent"].map(compute), [Some(0.0), None, None, None]);
}

#[test]
fn a_damaged_file_never_panics() {
    crate::logging::assert_survives_damage(NAME, FILE);
}
