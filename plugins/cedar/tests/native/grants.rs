//! Grants, against cedar-policy's linked templates.

use std::collections::HashMap;

use attrium_cedar::Cedar;
use attrium_sdk::policy::{File, Grant, Policy, Request};
use cedar_policy::{Context, EntityUid, PolicyId, PolicySet, SlotId};
use fastrand::Rng;

use crate::generate::Generator;
use crate::{Variety, native, ours, uid};

#[test]
fn a_grant_decides_as_a_linked_template_does() {
    let mut variety = Variety::default();
    for seed in 0..500 {
        let mut generate =
            Generator { rng: Rng::with_seed(seed), has_conveniences: false, action_type: "Action" };
        // cedar-policy names the templates by their place, so their annotations do the same.
        let mut text: String = (0..3).map(|at| generate.template(&format!("policy{at}"))).collect();
        text += &generate.policy();
        let plugin = Cedar::configure(&[File { name: "a.cedar".into(), text: text.clone() }]).unwrap();
        let mut policies: PolicySet = text.parse().unwrap();
        let (entities, mut facts) = generate.entities();

        let templates = plugin.templates();
        for at in 0..generate.rng.u8(..12) {
            let template = generate.rng.choice(&templates).unwrap();
            let grant = Grant {
                id: format!("grant{at}"),
                template: template.name.clone(),
                principal: template.has_principal.then(|| generate.party()),
                resource: template.has_resource.then(|| generate.party()),
            };
            let slots = [(SlotId::principal(), &grant.principal), (SlotId::resource(), &grant.resource)];
            let values: HashMap<SlotId, EntityUid> =
                slots.into_iter().filter_map(|(slot, entity)| Some((slot, uid(entity.as_ref()?)))).collect();
            policies.link(PolicyId::new(&grant.template), PolicyId::new(&grant.id), values).unwrap();
            facts = facts.with_grant(grant);
        }

        for _ in 0..8 {
            let request = Request::new(generate.party(), "view", generate.party());
            let context = generate.value("record", 2);
            let native_request = cedar_policy::Request::new(
                uid(&request.subject),
                r#"Action::"view""#.parse().unwrap(),
                uid(&request.resource),
                Context::from_json_value(context.clone(), None).unwrap(),
                None,
            );
            let expected = native(&native_request.unwrap(), &policies, &entities);
            let request = Request { context: Some(context.to_string()), ..request };
            assert_eq!(ours(&plugin, &request, &facts), expected, "seed {seed}: {request:?}\n{text}");
            variety.count(expected);
        }
    }
    variety.assert_has(4);
}
