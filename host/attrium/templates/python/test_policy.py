import unittest

from attrium import Entity, Facts, PolicyError, Request
from policy import Rules

ANN, DOCUMENT = Entity("user", "ann"), Entity("document", "1")


def effect(ann, document, action="read"):
    return Rules().decide(Request(ANN, action, DOCUMENT), Facts({ANN: ann, DOCUMENT: document})).effect


class RulesTest(unittest.TestCase):
    def test_an_owner_reads_only_their_own_document(self):
        self.assertEqual(effect({}, {"owner": "ann"}), "permit")
        self.assertEqual(effect({}, {"owner": "bo"}), "abstain")

    def test_an_admin_reads_any_document(self):
        self.assertEqual(effect({"roles": ["admin"]}, {"owner": "bo"}), "permit")

    def test_a_suspended_user_reads_none(self):
        self.assertEqual(effect({"roles": ["admin"], "suspended": True}, {"owner": "ann"}), "deny")

    def test_other_actions_are_left_to_other_policies(self):
        self.assertEqual(effect({}, {"owner": "ann"}, "delete"), "abstain")

    def test_a_value_of_the_wrong_type_is_an_error(self):
        with self.assertRaises(PolicyError):
            effect({"suspended": "no"}, {"owner": "ann"})
