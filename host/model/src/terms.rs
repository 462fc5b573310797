//! What a provider asks of users from other organisations, and what counts as proof of it.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::condition::order;
use crate::{Comparison, EntityKey, Invalid, check_name, json};

/// The attribute that lists the declared conditions which hold of a subject.
pub const PROVEN: &str = "proven";
/// The attribute that lists a subject's [`Proof`]s of comparisons.
pub const PROOFS: &str = "__proofs";
/// What the type begins with of the entity that holds a subject's proofs, each under its condition's name.
pub const RECORD: &str = "__proven_";
/// The attribute that tells of the link under which a subject came, and where that is kept among their proofs.
pub const LINKED: &str = "linked";
pub const LINK: &str = "__link";
const MAX_TEST_BYTES: usize = 1024;

const SIGNS: [(&str, Comparison); 7] = [
    ("==", Comparison::Equal),
    ("!=", Comparison::NotEqual),
    ("<=", Comparison::AtMost),
    (">=", Comparison::AtLeast),
    ("<", Comparison::Less),
    (">", Comparison::Greater),
    ("contains", Comparison::Contains),
];

/// Written like `age > 25`. An attribute's name alone asks for its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Test {
    pub attribute: String,
    pub is: Option<(Comparison, Value)>,
}

impl TryFrom<String> for Test {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        let (attribute, rest) = text.trim().split_at(
            text.trim().find(|c: char| c.is_whitespace() || "=!<>".contains(c)).unwrap_or(text.trim().len()),
        );
        let operand = |text: &str| {
            json::parse(text.as_bytes())
                .ok()
                .filter(|value| value.is_string() || value.is_number() || value.is_boolean())
        };
        let is = SIGNS.iter().find_map(|(sign, comparison)| {
            Some((*comparison, operand(rest.trim_start().strip_prefix(sign)?)?))
        });
        let can_hold = is.as_ref().map_or(rest.is_empty(), |(is, operand)| {
            *is == Comparison::Contains || is.holds(operand, operand).is_some()
        });
        if !can_hold
            || text.len() > MAX_TEST_BYTES
            || check_name(attribute, "").is_err()
            || attribute.starts_with("__")
            || [PROVEN, LINKED].contains(&attribute)
        {
            return Err(Invalid(r#"expected a test like 'age > 25', 'role == "nurse"' or 'groups contains "staff"', or an attribute's name"#.into()));
        }
        Ok(Self { attribute: attribute.into(), is })
    }
}

impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = |is: &Comparison| SIGNS.iter().find(|(_, known)| known == is).map_or("", |(sign, _)| sign);
        f.write_str(&self.attribute)?;
        self.is.iter().try_for_each(|(is, operand)| write!(f, " {} {operand}", sign(is)))
    }
}

impl From<Test> for String {
    fn from(test: Test) -> Self {
        test.to_string()
    }
}

impl Test {
    pub fn is_true(attribute: &str) -> Self {
        Self { attribute: attribute.into(), is: Some((Comparison::Equal, true.into())) }
    }

    /// Whether it is a yes or a no, and so shows nothing more when it is proved.
    pub fn is_flag(&self) -> bool {
        self.is.as_ref().is_some_and(|(_, operand)| operand.is_boolean())
    }

    pub fn passes(&self, value: &Value) -> bool {
        self.is.as_ref().is_none_or(|(is, operand)| is.holds(value, operand) == Some(true))
    }

    /// Whether every value that passes this passes `weaker`. A number may be a fraction. No comparison gives a value.
    pub fn implies(&self, weaker: &Self) -> bool {
        use Comparison::{AtLeast, AtMost, Contains, Equal, Greater, Less, NotEqual};
        let (Some((own, bound)), Some((other, operand)), true) =
            (&self.is, &weaker.is, self.attribute == weaker.attribute)
        else {
            return false;
        };
        let (order, is_same) = (order(bound, operand), Equal.holds(bound, operand) == Some(true));
        match (own, other) {
            (Equal, _) => weaker.passes(bound),
            (NotEqual, NotEqual) | (Contains, Contains) => is_same,
            (Contains, NotEqual) => true,
            (Greater | Less | AtLeast | AtMost, NotEqual) => !self.passes(operand),
            (Greater, Greater | AtLeast) | (AtLeast, AtLeast) => order.is_some_and(Ordering::is_ge),
            (Less, Less | AtMost) | (AtMost, AtMost) => order.is_some_and(Ordering::is_le),
            (AtLeast, Greater) => order.is_some_and(Ordering::is_gt),
            (AtMost, Less) => order.is_some_and(Ordering::is_lt),
            _ => false,
        }
    }

    /// Whether `other` holds of every value that passes this, or of none, if either is so.
    pub fn settles(&self, other: &Self) -> Option<bool> {
        use Comparison::{AtLeast, AtMost, Equal, Greater, Less, NotEqual};
        let opposite = |(is, operand): &(Comparison, Value)| {
            let pairs = [(Equal, NotEqual), (Less, AtLeast), (Greater, AtMost)]
                .into_iter()
                .flat_map(|(a, b)| [(a, b), (b, a)]);
            let is =
                pairs.into_iter().find(|(own, _)| own == is).map(|(_, opposite)| (opposite, operand.clone()));
            Some(Self { attribute: other.attribute.clone(), is: Some(is?) })
        };
        if self.implies(other) {
            Some(true)
        } else {
            self.implies(&opposite(other.is.as_ref()?)?).then_some(false)
        }
    }
}

/// That a test held of a user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    pub test: Test,
    /// The issuer or the provider, by our name for it.
    pub source: String,
    /// Whether other providers may be told.
    pub federate: bool,
    /// Only for a test that asks for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Value>,
}

impl Proof {
    pub fn firsthand(test: &Test, source: &str, value: &Value, federate: bool) -> Self {
        Self {
            test: test.clone(),
            source: source.into(),
            federate: federate && test.is.is_some(),
            value: test.is.is_none().then(|| value.clone()),
        }
    }

    /// What one provider has told us, we tell no other.
    pub fn secondhand(test: &Test, source: &str) -> Self {
        Self { test: test.clone(), source: source.into(), federate: false, value: None }
    }

    pub fn proves(&self, test: &Test) -> bool {
        self.value.as_ref().map_or_else(
            || self.test.implies(test),
            |value| self.test.attribute == test.attribute && test.passes(value),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub test: Test,
    /// It is named to no user until these hold. They lead in no circle.
    pub after: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// Those whose denials name it.
    pub actions: Vec<String>,
    /// One condition of each list must hold.
    pub needs: Vec<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The provider's own.
    pub url: String,
    pub member_type: String,
    pub guest_type: String,
    pub conditions: BTreeMap<String, Condition>,
    pub services: BTreeMap<String, Service>,
}

impl Terms {
    pub fn record(subject: &EntityKey) -> EntityKey {
        EntityKey::new(&format!("{RECORD}{}", subject.type_name()), subject.id())
    }

    pub fn covers(&self, type_name: &str) -> bool {
        self.member_type == type_name || self.guest_type == type_name
    }

    /// The names of the conditions that hold. Where there is a `local` value, it alone counts.
    pub fn holding<'p>(
        &self,
        local: impl Fn(&str) -> Option<Value>,
        proofs: impl Iterator<Item = &'p Proof> + Clone,
    ) -> BTreeSet<&str> {
        let holds = |test: &Test| {
            local(&test.attribute)
                .map_or_else(|| proofs.clone().any(|proof| proof.proves(test)), |value| test.passes(&value))
        };
        self.conditions
            .iter()
            .filter(|(_, condition)| holds(&condition.test))
            .map(|(name, _)| name.as_str())
            .collect()
    }

    /// What a user may be told is lacking, or `None` if nothing is. Where all that would do is still
    /// hidden, the prerequisites of the first stand in its place.
    pub fn unmet<'a>(&'a self, needs: &[Vec<String>], holding: &BTreeSet<&str>) -> Option<Vec<Vec<&'a str>>> {
        let lacking = |names: &'a [String]| {
            names
                .iter()
                .filter(|name| !holding.contains(name.as_str()))
                .map(|name| vec![name.clone()])
                .collect::<Vec<_>>()
        };
        let mut told: Vec<Vec<&str>> = Vec::new();
        for any in needs.iter().filter(|any| !any.iter().any(|name| holding.contains(name.as_str()))) {
            let conditions = any.iter().filter_map(|name| self.conditions.get_key_value(name));
            let shown: Vec<&str> = conditions
                .clone()
                .filter(|(_, condition)| lacking(&condition.after).is_empty())
                .map(|(name, _)| name.as_str())
                .collect();
            let first = conditions
                .take(1)
                .filter(|_| shown.is_empty())
                .find_map(|(_, hidden)| self.unmet(&lacking(&hidden.after), holding));
            for any in first.unwrap_or(vec![shown]) {
                told.extend((!told.contains(&any)).then_some(any));
            }
        }
        Some(told).filter(|told| !told.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn test(text: &str) -> Test {
        text.to_owned().try_into().unwrap()
    }

    #[test]
    fn subsumption_agrees_with_trying_every_value() {
        let mut random = fastrand::Rng::with_seed(1);
        // Between any two operands and beyond them all there is a value, so these tell all tests apart.
        let scalars = (-9..=9)
            .map(|half| json!(f64::from(half) / 2.0))
            .chain(('a'..='g').map(|letter| json!(letter)))
            .chain([json!(true), json!(false)]);
        let values: Vec<Value> = scalars.flat_map(|value| [json!([value]), value]).collect();
        let mut any = || loop {
            let operand = [
                json!(random.i8(-3..=3)),
                json!(f64::from(random.i8(-3..=3))),
                json!(['b', 'd', 'f'][random.usize(..3)]),
                json!(random.bool()),
            ];
            if let Ok(test) =
                Test::try_from(format!("a {} {}", SIGNS[random.usize(..7)].0, operand[random.usize(..4)]))
            {
                break test;
            }
        };
        let mut implied = 0;
        for _ in 0..20_000 {
            let (strong, weak) = (any(), any());
            let passing = || values.iter().filter(|value| strong.passes(value));
            assert_eq!(strong.implies(&weak), passing().all(|value| weak.passes(value)), "{strong}, {weak}");
            let (is, operand) = weak.is.as_ref().unwrap();
            assert!(
                strong
                    .settles(&weak)
                    .is_none_or(|truth| passing().all(|value| is.holds(value, operand) == Some(truth))),
                "{strong}, {weak}"
            );
            implied += u32::from(strong.implies(&weak));
        }
        assert!(implied > 1000);
    }

    #[test]
    fn a_test_reads_with_any_spacing_and_nothing_else_does() {
        assert_eq!(
            ["age>=25", " age  >= 25 ", "card", "tags contains \"a b\""].map(|text| test(text).to_string()),
            ["age >= 25", "age >= 25", "card", "tags contains \"a b\""]
        );
        for text in [
            "",
            "age = 25",
            "age >",
            "role == nurse",
            "a > true",
            "a == [1]",
            "> 1",
            "a b",
            "proven",
            "__holder",
        ] {
            assert!(Test::try_from(text.to_owned()).is_err(), "{text}");
        }
        assert!(!test("age > 25").implies(&test("years > 18")) && !test("age == 25").implies(&test("age")));
    }
}
