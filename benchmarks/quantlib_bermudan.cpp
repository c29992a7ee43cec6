// Andersen's 5-into-5 payer Bermudan by QuantLib's market model with Longstaff and Schwartz's rule.
// Usage: quantlib_bermudan PATHS. It prints the price, its standard error, and the seconds to fit and to price.
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <ql/methods/montecarlo/genericlsregression.hpp>
#include <ql/models/marketmodels/accountingengine.hpp>
#include <ql/models/marketmodels/browniangenerators/mtbrowniangenerator.hpp>
#include <ql/models/marketmodels/callability/collectnodedata.hpp>
#include <ql/models/marketmodels/callability/lsstrategy.hpp>
#include <ql/models/marketmodels/callability/nothingexercisevalue.hpp>
#include <ql/models/marketmodels/callability/swapforwardbasissystem.hpp>
#include <ql/models/marketmodels/correlations/expcorrelations.hpp>
#include <ql/models/marketmodels/evolvers/lognormalfwdratepc.hpp>
#include <ql/models/marketmodels/models/flatvol.hpp>
#include <ql/models/marketmodels/products/multiproductcomposite.hpp>
#include <ql/models/marketmodels/products/multistep/callspecifiedmultiproduct.hpp>
#include <ql/models/marketmodels/products/multistep/multistepswap.hpp>

using namespace QuantLib;
using Clock = std::chrono::steady_clock;

static double since(Clock::time_point then) { return std::chrono::duration<double>(Clock::now() - then).count(); }

int main(int, char** arguments) {
    const Size count = 10;
    const Rate rate = 0.06;
    std::vector<Time> tenor;
    for (Size k = 0; k <= count; ++k) tenor.push_back(5 + 0.5 * k);
    const std::vector<Time> fixings(tenor.begin(), tenor.end() - 1), payments(tenor.begin() + 1, tenor.end());
    const std::vector<Real> accruals(count, 0.5);

    // The Bermudan is a receiver swap that can be cancelled, less that swap, which is worth 0 at this strike.
    MultiStepSwap receiver(tenor, accruals, accruals, payments, rate, false);
    const EvolutionDescription evolution = receiver.evolution();
    const std::vector<Size> numeraires = moneyMarketMeasure(evolution);
    auto model = ext::make_shared<FlatVol>(std::vector<Volatility>(count, 0.15),
                                           ext::make_shared<ExponentialForwardCorrelation>(tenor, 1.0, 0.0), evolution,
                                           1, std::vector<Rate>(count, rate), std::vector<Spread>(count, 0.0));
    auto evolver = ext::make_shared<LogNormalFwdRatePc>(model, MTBrownianGeneratorFactory(1), numeraires);

    auto began = Clock::now();
    SwapForwardBasisSystem basis(tenor, fixings);
    NothingExerciseValue nothing(tenor), noControl(tenor);
    std::vector<std::vector<NodeData>> nodes;
    std::vector<std::vector<Real>> coefficients;
    collectNodeData(*evolver, receiver, basis, nothing, noControl, 16384, nodes);
    genericLongstaffSchwartzRegression(nodes, coefficients);
    LongstaffSchwartzExerciseStrategy rule(basis, coefficients, evolution, numeraires, nothing, noControl);
    const double fitting = since(began);

    // The swap itself is priced on the same paths, and used as a control variate.
    MultiProductComposite both;
    both.add(CallSpecifiedMultiProduct(receiver, rule));
    both.add(receiver);
    both.finalize();
    began = Clock::now();
    SequenceStatisticsInc values(2);
    const Size paths = std::atol(arguments[1]);
    AccountingEngine(evolver, both, std::pow(1 + rate / 2, -10.0)).multiplePathValues(values, paths);
    const Matrix c = values.covariance();
    const Real slope = c[0][1] / c[1][1];
    std::printf("%.10f %.10f %f %f\n", values.mean()[0] - slope * values.mean()[1],
                std::sqrt((c[0][0] - slope * c[0][1]) / paths), fitting, since(began));
}
