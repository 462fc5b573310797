//! How well the plugin `names` matches names that the ontology does not list. The concepts in
//! names.csv are model-labelled.

use attrium_federation::linking::Ontology;
use attrium_runtime::{Runtime, SIMILARITIES, Similarity};

pub fn run() {
    let ontology = Ontology::load(None).unwrap();
    let (name, bytes) = SIMILARITIES.iter().find(|(name, _)| *name == "names").unwrap();
    let plugin = Similarity::load(Runtime::new(None).unwrap().compile(name, bytes).unwrap()).unwrap();
    let rows = csv::Reader::from_reader(&include_bytes!("names.csv")[..]).into_deserialize();
    let rows = rows.map(Result::<(String, String, Option<String>), _>::unwrap);
    let (names, labels): (Vec<_>, Vec<_>) =
        rows.filter(|row| ontology.concept_of(&row.1).is_none()).map(|row| (row.1, row.2)).unzip();
    let proposed =
        Vec::from_iter(ontology.propose(&plugin, &names).unwrap().into_iter().map(|best| Some(best?.0)));
    let right = proposed.iter().zip(&labels).filter(|(one, other)| one.is_some() && one == other).count();
    let [made, due] = [&proposed, &labels].map(|all| all.iter().flatten().count());
    println!(
        "| unlisted names | with a concept | proposals | right | precision | recall |\n|--:|--:|--:|--:|--:|--:|"
    );
    println!(
        "| {} | {due} | {made} | {right} | {:.2} | {:.2} |\n",
        names.len(),
        right as f64 / made as f64,
        right as f64 / due as f64
    );
    for ((name, label), proposal) in
        names.iter().zip(&labels).zip(&proposed).filter(|((_, label), proposal)| label != proposal)
    {
        println!("{name}: labelled {label:?}, proposed {proposal:?}");
    }
}
