import numpy as np
from panelweave_elastic_net import ElasticNet

import panelweave as pw
from panelweave.testing import parametrize_with_checks


@parametrize_with_checks([ElasticNet()])
def test_it_keeps_the_contract(part, check):
    check(part)


def test_orthogonal_donors_give_the_soft_threshold():
    problem = pw.WeightProblem(2 * np.eye(4), np.array([[6], [-4], [0.5], [0]]), noise=1.0)
    np.testing.assert_allclose(ElasticNet()(problem).dense()[:, 0], [1.25, -0.75, 0, 0], atol=1e-8)
