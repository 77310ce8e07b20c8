-- The query that release 1.1.0 documented.
WITH model AS (FROM 'model.parquet' WHERE kind != 'ledger'),
offers AS (
    SELECT observation, type, unnest(assortment) AS item, unnest(price) AS price
    FROM (SELECT row_number() OVER () AS observation, * FROM 'log.parquet')
),
joined AS (
    SELECT o.*, i.category, t.factors, m.category_factors,
        t.intercept + i.intercept + list_dot_product(t.factors, i.factors)
            + coalesce(list_dot_product(m.category_factors, i.category_factors), 0) AS base,
        [
            {kind: 'feature', id: 'log(price)', value: ln(o.price)},
            {kind: 'history_feature', id: 'lately', value: i.lately},
            {kind: 'history_feature', id: 'times', value: coalesce(p.times, 0)},
            {kind: 'history_feature', id: 'loyalty', value: coalesce(p.loyalty, 0)},
            {kind: 'history_feature', id: 'visits', value: ln(1 + t.past_visits)},
            {kind: 'history_feature', id: 'habit',
                value: ln((coalesce(m.purchases, 0) + 0.5) / (t.past_visits * c.rate + 0.5))}
        ] AS features
    FROM offers o
    JOIN model t ON t.kind = 'type' AND t.id = o.type
    JOIN model i ON i.kind = 'item' AND i.id = o.item
    JOIN model c ON c.kind = 'category' AND c.id = i.category
    LEFT JOIN model m ON m.kind = 'member' AND m.type = o.type AND m.category = i.category
    LEFT JOIN model p ON p.kind = 'pair' AND p.type = o.type AND p.item = o.item
),
utilities AS (
    SELECT v.observation, v.type, v.item,
        v.base + coalesce(sum(v.value * (
            f.intercept + coalesce(d.intercept, 0) + list_dot_product(v.factors, f.factors)
            + coalesce(list_dot_product(v.category_factors, f.category_factors), 0)
        )), 0) AS utility
    FROM (SELECT * EXCLUDE (features), unnest(features, recursive := true) FROM joined) v
    LEFT JOIN model f ON f.kind = v.kind AND f.id = v.id
    LEFT JOIN model d ON d.id = v.id AND d.category = v.category
        AND d.kind = if(v.kind = 'feature', 'feature_deviation', 'history_deviation')
    GROUP BY v.observation, v.type, v.item, v.base
),
no_purchase AS (
    SELECT if((decode(value)::JSON ->> 'no_purchase')::BOOLEAN, 1, 0) AS attraction
    FROM parquet_kv_metadata('model.parquet') WHERE decode(key) = 'mmnl'
)
SELECT observation, type, item,
    exp(utility) / (attraction + sum(exp(utility)) OVER (PARTITION BY observation)) AS probability
FROM utilities, no_purchase
ORDER BY observation, item
