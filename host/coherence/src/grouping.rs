//! Groups attributes into sets by their similarity, after Jin and others (2010).

use crate::layout::Placement;

/// A share such as 3/5 must reach the threshold 0.6, however each was rounded.
const SLACK: f64 = 1e-9;

pub struct Grouping {
    /// Each set, as the indexes of its attributes in ascending order.
    pub sets: Vec<Vec<usize>>,
    /// Each attribute that has no pin and would fit another set too, with that set's index.
    pub alternatives: Vec<(usize, usize)>,
}

/// Makes sets of attributes that are pairwise similar, so that no two sets could be merged.
///
/// Attributes with one pin stay together whatever their scores, and those with different pins or
/// different handling stay apart. Many groupings may do; this joins the most alike first.
pub fn group(attributes: &[&Placement], score: impl Fn(usize, usize) -> f64, threshold: f64) -> Grouping {
    let likeness = |a: usize, b: usize| match attributes.get(a).zip(attributes.get(b)) {
        Some((one, other)) if one.handling == other.handling => match (&one.set, &other.set) {
            (Some(pin), Some(other)) if pin == other => f64::INFINITY,
            (Some(_), Some(_)) => f64::NEG_INFINITY,
            _ => score(a, b).min(1.0),
        },
        _ => f64::NEG_INFINITY,
    };
    let is_enough = |likeness: f64| likeness + SLACK >= threshold;

    // Each set, with the least likeness of any of its members to any of each other set's.
    let all = 0..attributes.len();
    let mut sets: Vec<(Vec<usize>, Vec<f64>)> =
        all.clone().map(|a| (vec![a], all.clone().map(|b| likeness(a, b)).collect())).collect();
    loop {
        let pairs = sets.iter().enumerate().flat_map(|(a, (_, row))| {
            row.iter().enumerate().skip(a + 1).map(move |(b, least)| (a, b, *least))
        });
        let best = pairs
            .filter(|(.., least)| is_enough(*least))
            .reduce(|best, next| if next.2 > best.2 { next } else { best });
        let Some((kept, gone, _)) = best else { break };
        let (members, row) = sets.remove(gone);
        if let Some((own_members, own_row)) = sets.get_mut(kept) {
            own_members.extend(members);
            own_members.sort_unstable();
            for (own, other) in own_row.iter_mut().zip(row) {
                *own = own.min(other);
            }
        }
        for (_, row) in &mut sets {
            let other = row.remove(gone);
            if let Some(own) = row.get_mut(kept) {
                *own = own.min(other);
            }
        }
    }

    let sets: Vec<Vec<usize>> = sets.into_iter().map(|(members, _)| members).collect();
    let free = all.filter(|a| attributes.get(*a).is_some_and(|attribute| attribute.set.is_none()));
    let fits = |a: usize, set: &[usize]| set.iter().all(|b| a != *b && is_enough(likeness(a, *b)));
    let alternatives = free
        .flat_map(|a| (0..).zip(&sets).filter(move |(_, set)| fits(a, set)).map(move |(at, _)| (a, at)))
        .collect();
    Grouping { sets, alternatives }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Handling;

    #[test]
    fn sets_are_pairwise_similar_and_no_two_could_merge() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let placement = |_| {
                let masked = random.u8(..4) == 0;
                let pin = random.u8(..12);
                Placement {
                    set: (pin < 2).then(|| format!("{masked}{pin}")),
                    handling: Handling { masked, ..Handling::default() },
                }
            };
            let all: Vec<Placement> = (0..seed % 14).map(placement).collect();
            let scores = Vec::from_iter((0..196).map(|_| f64::from(random.u8(..6)) / 5.0));
            let threshold = f64::from(random.u8(..6)) * 0.2;
            let score = |a: usize, b: usize| scores[a.min(b) * 14 + a.max(b)];
            let pinned = |a: usize, b: usize| {
                all[a].set.as_ref().zip(all[b].set.as_ref()).map(|(one, other)| one == other)
            };
            let may_share = |a: usize, b: usize| {
                all[a].handling == all[b].handling && pinned(a, b).unwrap_or(score(a, b) > threshold - 0.01)
            };

            let Grouping { sets, .. } = group(&Vec::from_iter(&all), score, threshold);
            let mut members = sets.concat();
            members.sort_unstable();
            assert!(members.into_iter().eq(0..all.len()), "seed {seed}");
            for (one, other) in sets.iter().flat_map(|one| sets.iter().map(move |other| (one, other))) {
                let pairs: Vec<_> = one
                    .iter()
                    .flat_map(|a| other.iter().filter(move |b| a != *b).map(move |b| (*a, *b)))
                    .collect();
                assert_eq!(pairs.iter().all(|(a, b)| may_share(*a, *b)), one == other, "seed {seed}");
                assert!(
                    one == other || pairs.iter().all(|(a, b)| pinned(*a, *b) != Some(true)),
                    "seed {seed}"
                );
            }
        }
    }
}
